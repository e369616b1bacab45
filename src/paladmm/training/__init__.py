"""The LightningModule, its losses and callbacks; and whole runs."""
