"""Many runs or tasks at once: on every core, device and process, and resuming if killed."""
