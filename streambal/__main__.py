from streambal.cli import main

main()
