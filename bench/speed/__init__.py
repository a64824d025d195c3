"""Speed and footprint, beside Apache mod_auth_openidc and bare nginx."""
