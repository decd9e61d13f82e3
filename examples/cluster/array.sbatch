#!/usr/bin/env bash
#SBATCH --job-name=geesim
#SBATCH --array=1-20
#SBATCH --cpus-per-task=1
#SBATCH --mem=2G
#SBATCH --time=01:00:00
#
# One shard in each task of an array job. It needs no network, only a shared disk.
#
#   sbatch array.sbatch study.toml
#   geesim merge shards/* --out runs/study
#
# If merge names a missing shard, say 7/20, submit it again; it resumes where it stopped:
#
#   sbatch --array=7 array.sbatch study.toml 20
set -euo pipefail

study=$1
shards=${2:-$SLURM_ARRAY_TASK_COUNT}

exec geesim run "$study" --shard "$SLURM_ARRAY_TASK_ID/$shards" --out "shards/$SLURM_ARRAY_TASK_ID" --workers 1
