from boundcalc._cli.main import main

main(prog_name="boundcalc")
