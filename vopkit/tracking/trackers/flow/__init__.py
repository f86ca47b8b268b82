"""The tracker behind `fast`, `balanced` and `best`: the pipeline of Yang and Park, steered by better evidence."""
