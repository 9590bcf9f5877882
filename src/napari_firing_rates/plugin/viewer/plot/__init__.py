"""The dock that plots the result in view."""
