"""The decisions for which the loop stops. Each acts through the named operations of a track."""
