"""`torchkoh gui`: a local web page that fills in a study file and runs it."""
