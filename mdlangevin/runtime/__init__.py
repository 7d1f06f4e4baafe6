"""Services with no physics in them: compilation, threads, progress and safe file writing."""
