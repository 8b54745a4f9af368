from linewalker_tools.cli import main

main()
