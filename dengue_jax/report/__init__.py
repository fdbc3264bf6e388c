"""What commands write to their output folders: tables, figures and the HTML report."""
