"""Any inverse problem on a mesh: fields, priors, posing and uncertainty. Nothing here knows of electrodes."""
