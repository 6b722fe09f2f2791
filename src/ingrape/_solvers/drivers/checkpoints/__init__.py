"""Files from which an unfinished run resumes, and the proof that they belong to it."""
