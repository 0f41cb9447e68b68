"""What is done to rows around their adding: missing values, outliers, autocorrelation, changes."""
