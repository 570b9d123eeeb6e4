"""Results for people: the words and rows that the terminal and the app show, and the HTML report."""
