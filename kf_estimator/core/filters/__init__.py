"""The filters and the smoother. Each runs any model that it can serve."""
