"""Notifications to phones, mailboxes and webhooks, through Apprise."""
