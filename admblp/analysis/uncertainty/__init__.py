"""Any quantity's uncertainty: by the delta method, or over draws."""
