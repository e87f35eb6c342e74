from ratestudy.cli import main

main()
