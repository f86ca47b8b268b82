from vopkit.cli.main import main

main()
