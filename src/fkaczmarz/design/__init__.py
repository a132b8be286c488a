"""The rows as a model sees them: matched, shifted, scaled, weighted and dealt to folds."""
