"""Reading what operators type: files, the environment, and the settings that all features share."""
