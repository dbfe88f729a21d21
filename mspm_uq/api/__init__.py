"""What `mspm_uq` exports."""
