"""x as one vector, where its entries lie, the residuals, and their derivative."""
