"""The run with `--disasters`: one gateway loses its data folder, or gets an old one back."""
