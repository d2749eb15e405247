"""Saved models and the stages of an unfinished run: safetensors and JSON, never pickle."""
