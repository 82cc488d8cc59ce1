"""What else pushes the loop: measured loads, steps that nothing measured, and the step with which a log begins."""
