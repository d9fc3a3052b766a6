#!/usr/bin/env bash
# Rounds of ask and tell, each simulation a task of a job array. The config needs a budget.
#   sbatch [--account ... --partition ... --time ... --mem ...] array.sbatch config.yaml 25 ./model
# The program is called as `./model SEED PARAMETER...`, and prints its numbers. In a study, the
# experiment's name and its inputs follow the parameters. Each task, and each later round, gets this
# job's account, partition, QOS, time, memory and processors.
#SBATCH --job-name=lfi
#SBATCH --time=02:00:00
set -euo pipefail
config=${1:?usage: sbatch array.sbatch config.yaml ROUND_SIZE PROGRAM}
size=${2:?the number of simulations in a round}
program=${3:?the simulator}
work=${config%.*}-array
mkdir -p "$work"

if [ -n "${SLURM_ARRAY_TASK_ID:-}" ]; then
    # Text in CSV may be in quotes, or have an apostrophe to keep it from being a formula.
    line=$(sed -n "$((SLURM_ARRAY_TASK_ID + 1))p" "$work/points.csv"),
    field='^("(([^"]|"")*)"|([^,"]*)),' formula="^'+[-=+@]" quote='"' row=()
    while [[ $line =~ $field ]]; do
        line=${line:${#BASH_REMATCH[0]}}
        cell=${BASH_REMATCH[2]//$quote$quote/$quote}${BASH_REMATCH[4]}
        [[ ! $cell =~ $formula ]] || cell=${cell:1}
        row+=("$cell")
    done
    result=$work/${row[0]}
    "$program" "${row[@]:1}" > "$result.part" 2> "$result.err"
    exec mv "$result.part" "$result.out"
fi

# Two chains of jobs on one run would each take the other's unfinished tasks for failures.
exec 9> "$work/lock"
flock 9
if [ -s "$work/jobs" ]; then
    live=$(squeue --noheader --format %F --jobs "$(cat "$work/jobs")" 2> /dev/null || true)
    if others=$(grep -vx -e "${SLURM_JOB_ID:-}" -e "" <<< "$live"); then
        echo "Job $(head -n 1 <<< "$others") is still at work on $config. Wait, or cancel it." >&2
        exit 1
    fi
fi

# Tell the last round. A task that left no result, as after a time limit, counts as failed.
lfi ask "$config" --pending > "$work/pending.csv"
if [ -s "$work/jobs" ] && cmp -s "$work/pending.csv" "$work/points.csv"; then
    lfi tell "$config" "$work" || { rm "$work/jobs"; exit 1; }
    : > "$work/pending.csv"
fi
rm -f "$work/jobs"
[ "$(wc -l < "$work/pending.csv")" -gt 1 ] || lfi ask "$config" -n "$size" > "$work/pending.csv"
mv "$work/pending.csv" "$work/points.csv"
count=$(($(wc -l < "$work/points.csv") - 1))
if [ "$count" -eq 0 ]; then
    exec lfi summary "$config"
fi
# Ids start again in each run, so an earlier run's files must not stand in for a lost task's.
tail -n +2 "$work/points.csv" | cut -d, -f1 | while read -r id; do rm -f "$work/$id".{out,err}; done

# sbatch passes the environment on to a new job, but none of this job's options.
limit=$(squeue --noheader --format %l --jobs "${SLURM_JOB_ID:-}" 2> /dev/null || true)
inherited=(
    ${SLURM_JOB_ACCOUNT:+"--account=$SLURM_JOB_ACCOUNT"}
    ${SLURM_JOB_PARTITION:+"--partition=$SLURM_JOB_PARTITION"}
    ${SLURM_JOB_QOS:+"--qos=$SLURM_JOB_QOS"}
    ${SLURM_JOB_RESERVATION:+"--reservation=$SLURM_JOB_RESERVATION"}
    ${SLURM_CPUS_PER_TASK:+"--cpus-per-task=$SLURM_CPUS_PER_TASK"}
    ${limit:+"--time=$limit"}
)
if [ -n "${SLURM_MEM_PER_NODE:-}" ]; then
    inherited+=("--mem=$SLURM_MEM_PER_NODE")
elif [ -n "${SLURM_MEM_PER_CPU:-}" ]; then
    inherited+=("--mem-per-cpu=$SLURM_MEM_PER_CPU")
fi
tasks=$(sbatch --parsable --array="1-$count" "${inherited[@]}" "$0" "$@")
echo "${tasks%%;*}" > "$work/jobs"
next=$(sbatch --dependency="afterany:${tasks%%;*}" --parsable "${inherited[@]}" "$0" "$@")
echo "${tasks%%;*},${next%%;*}" > "$work/jobs"
