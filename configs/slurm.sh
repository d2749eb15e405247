#!/usr/bin/env bash
#SBATCH --job-name=ivdl
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=4
#SBATCH --time=01:00:00
#SBATCH --requeue

# --resume starts a new run if there is none, so a requeued job goes on where it stopped.
srun --kill-on-bad-exit .venv/bin/python -m ivdl_torch.train --config configs/slurm.yaml --resume
