"""The same equation at another scale, in other units, or in another order."""
