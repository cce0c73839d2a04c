"""Our planners behind other programs' interfaces, one file each."""
