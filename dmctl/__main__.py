from dmctl.cli.main import main

main()
