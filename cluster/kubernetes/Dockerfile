# One image for the scheduler, the workers and the client. From the repository's root:
#   docker build -f cluster/kubernetes/Dockerfile -t REGISTRY/cem-pipeline .
#
# Status: not run.
FROM python:3.12-slim
COPY pyproject.toml README.md /source/
COPY cem_pipeline /source/cem_pipeline
COPY workflows /source/workflows
RUN pip install --no-cache-dir "/source[s3,data]" && useradd --create-home cem
USER cem
WORKDIR /home/cem
