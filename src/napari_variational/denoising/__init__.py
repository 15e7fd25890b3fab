"""The automatic denoiser: its plan and run, the refinement of one frame, and the use of time."""
