"""The tracker behind `fast`: the pipeline of Yang and Park, steered by dense flow, colour and a background model."""
