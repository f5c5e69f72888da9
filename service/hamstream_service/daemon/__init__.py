"""The proxies, and what any long-running command needs: settings, admin socket, metrics."""
