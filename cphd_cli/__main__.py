from cphd_cli import main

main()
