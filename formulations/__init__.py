"""The compact form, uncertainty sets, reformulations and decomposition."""
