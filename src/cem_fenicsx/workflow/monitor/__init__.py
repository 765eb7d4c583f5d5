"""Changes over time as a whole task, from arrays (`cem.monitor`) or from files (`cem-fenicsx monitor`)."""
