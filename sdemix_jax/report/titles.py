"""The tables that a report can show, in their order; and the files that hold results."""

TITLES = {
    "group_summary": "The groups, with 95% intervals",
    "class_summary": "The classes, which need not be separate groups, with 95% intervals",
    "classification": "How cleanly the subjects are classified",
    "adequacy": "The data against replicates from the fit",
    "group_probabilities": "Number of groups",
    "explained_by": "Unused columns that go closely with the groups",
    "covariates": "Means and shares, with 95% intervals",
    "class_covariates": "Means and shares by class, with 95% intervals",
    "coefficients": "What each covariate adds, with 95% intervals",
    "shared_summary": "What all subjects share, with 95% intervals",
    "time_to": "Each subject's chance and time of reaching the threshold",
    "risk": "Each subject's chance of the event within the horizon, with 95% intervals",
    "survival": "Each group's share that is free of the event, with 95% intervals",
    "stray_points": "Stray points, all of which were kept",
    "groups": "Each subject's probability of each group",
    "summary": "The normal components, with 95% intervals",
    "component_probabilities": "Number of components",
    "selection": "Each number of classes, by maximum likelihood",
    "prior_sensitivity": "P(M) under other priors",
    "models": "The models that were tried (lower BIC is better)",
    "sde_ranking": "Candidate SDEs (lower BIC is better)",
    "memberships": "Each subject's probability of each component",
    "effects": "Each subject's effects, with 95% intervals",
    "diagnostics": "Sampler diagnostics",
}
FILES = ("report.html", "methods.txt", "fit.nc", *(f"{name}.csv" for name in TITLES))
