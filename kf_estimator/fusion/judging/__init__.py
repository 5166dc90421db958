"""Whether sensors agree, and what to say if not. It reads a track, and changes nothing."""
