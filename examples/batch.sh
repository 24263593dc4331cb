#!/bin/sh
# Toy intervals on a batch system, in three steps that share a working directory:
#
#   batch.sh build ANALYSIS   read the ntuples once, into templates.root
#   batch.sh toys INDEX       run one job's share of the toys; a job that is run again resumes
#   batch.sh merge            give the intervals from all jobs' toys
#
# To submit 20 jobs (this project has run the first, and the second only with -dry-run):
#
#   sbatch --array=0-19 batch.sh toys
#   condor_submit /dev/null executable=batch.sh 'arguments=toys $(Process)' getenv=true \
#       should_transfer_files=no -queue 20
set -eu

: "${MCLLH:=mcllh}" "${PARAMETER:=mu}" "${TOYS_PER_JOB:=500}" "${SEED:=1}" "${JOBS:=1}"

toys() {
    $MCLLH toys templates.root --parameter "$PARAMETER" --seed "$SEED" --jobs "$JOBS" "$@"
}

case "${1:-}" in
build)
    $MCLLH build "${2:?name the analysis file}" -o templates.root --jobs "$JOBS"
    ;;
toys)
    index=${2:-${SLURM_ARRAY_TASK_ID:?give the index of this job}}
    toys --range "$((index * TOYS_PER_JOB)):$(((index + 1) * TOYS_PER_JOB))" --save "toys_$index.jsonl"
    ;;
merge)
    shift
    toys "$@" --merge toys_*.jsonl
    ;;
*)
    echo "usage: $0 build ANALYSIS | toys INDEX | merge [OPTION ...]" >&2
    exit 2
    ;;
esac
