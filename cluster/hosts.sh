#!/usr/bin/env bash
# A Dask cluster on several hosts that share a file system, with TLS.
#
#   hosts.sh certificates FOLDER        once; FOLDER must be shared, and is kept private
#   hosts.sh scheduler FOLDER ADDRESS   on one host, at an address that the others reach
#   hosts.sh worker FOLDER WORKERS      on each host, with one worker per core
#   hosts.sh cem FOLDER run WORKFLOW    anywhere; or build, or solve
#
# Status: run by the tests, with every part on one host over loopback.
set -euo pipefail
role=$1 folder=$2
shift 2
tls=(--tls-ca-file "$folder/cert.pem" --tls-cert "$folder/cert.pem" --tls-key "$folder/key.pem")
common=(--scheduler-file "$folder/scheduler.json" --no-dashboard --dashboard-address 127.0.0.1:0 "${tls[@]}")

case $role in
certificates)
    umask 077
    mkdir -p "$folder"
    openssl req -x509 -newkey rsa:2048 -nodes -days 30 -subj /CN=cem -keyout "$folder/key.pem" -out "$folder/cert.pem"
    ;;
scheduler) exec dask scheduler --protocol tls --host "$1" --port 0 "${common[@]}" ;;
worker) exec dask worker --protocol tls --nworkers "$1" --nthreads 1 "${common[@]}" ;;
cem) exec cem "$@" --scheduler "$folder/scheduler.json" "${tls[@]}" ;;
*)
    echo "unknown role: $role" >&2
    exit 2
    ;;
esac
