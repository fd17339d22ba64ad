"""The course that every equation takes, a step a file. `course` has their order."""
