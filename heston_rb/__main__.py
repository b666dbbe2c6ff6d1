from heston_rb.cli.main import main

main()
