"""What jaxrel writes for a spreadsheet, and a case as files that stand on their own."""
