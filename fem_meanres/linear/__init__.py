"""The linear system about a base flow: its matrices, its pencils and its phase mode."""
