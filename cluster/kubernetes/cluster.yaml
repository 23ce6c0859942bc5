# A cluster for the Dask operator, and a job that runs a workflow on it. The workflow's store and result must
# be s3:// URLs. The scheduler has no TLS here, so keep it in a namespace that only you can reach.
#
#   kubectl create secret generic cem-s3 --from-env-file=s3.env     # AWS_ACCESS_KEY_ID and the like
#   kubectl create configmap cem-workflow --from-file=workflow.toml
#   kubectl apply -f cluster.yaml
#
# Status: not run.
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: cem
spec:
  worker:
    replicas: 8
    spec:
      containers:
        - name: worker
          image: REGISTRY/cem-pipeline
          args: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "1", --memory-limit, 4GB,
                 --no-dashboard, --dashboard-address, ":8788"]
          ports: [{ name: http-dashboard, containerPort: 8788 }]
          envFrom: [{ secretRef: { name: cem-s3 } }]
          resources:
            limits: { cpu: "1", memory: 4G }
  scheduler:
    spec:
      containers:
        - name: scheduler
          image: REGISTRY/cem-pipeline
          args: [dask, scheduler, --no-dashboard, --dashboard-address, ":8787"]
          ports: [{ name: tcp-comm, containerPort: 8786 }, { name: http-dashboard, containerPort: 8787 }]
    service:
      type: ClusterIP
      selector: { dask.org/cluster-name: cem, dask.org/component: scheduler }
      ports:
        - { name: tcp-comm, port: 8786, targetPort: tcp-comm }
        - { name: http-dashboard, port: 8787, targetPort: http-dashboard } # the operator looks it up to scale down
---
apiVersion: batch/v1
kind: Job
metadata:
  name: cem-run
spec:
  template:
    spec:
      restartPolicy: OnFailure # a rerun resumes
      volumes: [{ name: workflow, configMap: { name: cem-workflow } }]
      containers:
        - name: cem
          image: REGISTRY/cem-pipeline
          args: [cem, run, /workflow/workflow.toml, --scheduler, "tcp://cem-scheduler:8786", --wait, "600"]
          envFrom: [{ secretRef: { name: cem-s3 } }]
          volumeMounts: [{ name: workflow, mountPath: /workflow }]
