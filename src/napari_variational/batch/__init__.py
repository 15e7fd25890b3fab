"""Recipes, files and folders."""
