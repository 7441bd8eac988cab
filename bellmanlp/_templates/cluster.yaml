# Where to run: bellmanlp run experiment.yaml --cluster cluster.yaml
# Nothing here changes an answer.

kind: local                       # local | slurm | pbs | torque | sge | lsf | existing
workers: 2                        # processes; by default, one per CPU that you may use

# ---- A queue: use these lines instead of the two above. ----
# `bellmanlp submit` then sends the coordinator to the queue as well.
#
# kind: slurm
# jobs: 8                         # worker jobs; one that ends is replaced
# cores: 4                        # per job
# memory: 16GB                    # per job; or memory_per_core
# walltime: "04:00:00"            # per job
# queue: normal
# account: my-project
# interface: ib0                  # the network that joins the nodes
# prologue:                       # shell lines, run first in every job
#   - module load python/3.11
# directives:                     # extra lines for the job's header
#   - --constraint=avx512
# log_directory: bellmanlp-logs   # on a disk that all nodes share
# coordinator: {cores: 2, memory: 32GB, walltime: "24:00:00"}
# timeout: 3600                   # seconds to wait while there is no worker

# ---- A scheduler that is running already. ----
#
# kind: existing
# scheduler_file: scheduler.json  # or address: tls://HOST:8786
# tls: {ca: ca.pem, cert: cert.pem, key: key.pem}
