"""The likelihood under shocks with a closed form, with exact first and second derivatives."""
