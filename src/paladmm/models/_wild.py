from ._outliers import review_readings

__all__ = ["review_readings"]
