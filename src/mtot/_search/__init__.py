"""Cross-validation: splits -> compressed folds -> scores of candidates -> a strategy -> a blend."""
