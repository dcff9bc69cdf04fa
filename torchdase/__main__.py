from torchdase.cli.main import main

main()
