"""The LightningModule, its losses and callbacks."""
