#!/bin/bash
# A calibration as a plain Slurm job, which requeues itself at its time limit and resumes from its checkpoint.
# Activate the environment that has torchkoh, then: sbatch calibrate.sbatch path/to/study.toml
#SBATCH --job-name=torchkoh
#SBATCH --time=01:00:00
#SBATCH --cpus-per-task=2
#SBATCH --mem=4G
##SBATCH --gres=gpu:1
#SBATCH --requeue
#SBATCH --signal=B:USR2@60
#SBATCH --open-mode=append

export OMP_NUM_THREADS="${SLURM_CPUS_PER_TASK:-1}" MKL_NUM_THREADS="${SLURM_CPUS_PER_TASK:-1}"

requeue() {
    if ((${SLURM_RESTART_COUNT:-0} < 10)); then scontrol requeue "$SLURM_JOB_ID"; fi
}
trap requeue USR2

# In the background, because bash runs a trap only between commands.
python -m torchkoh run "${1:-study.toml}" &
wait $!
