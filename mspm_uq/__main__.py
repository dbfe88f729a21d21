from mspm_uq.cli.main import main

main()
