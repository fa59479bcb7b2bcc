"""The optimization methods: what a method is (`protocol`), the list of them (`choice`), and a folder for each family."""
