from onlinesci.cli import main

main()
