"""What users and operators talk to."""
