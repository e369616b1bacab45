"""Pictures blurred by Perona-Malik diffusion."""
